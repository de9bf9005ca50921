"""The cases whose outcome differs from the release's on purpose.

Under its reason, a case has the name that the failing test prints. It must still run, or still be refused
with the same exit code, and unless it has corrections its variables without a treatment must keep their
relevance. It must also differ, so that no entry outlives its reason.
"""

_CASES = {
    "Gaps, markers and the two values of a flag under trees are replaced as states.": """
        columns/gaps columns/nullable columns/real_airquality columns/real_penguins messages/demo
        methods/additive_ghost methods/all_in_another_order methods/all_on_a_classifier
        methods/all_on_a_forest methods/all_without_shortcut methods/by_a_date_with_weights
        methods/by_a_feature methods/by_text_with_gaps methods/categorical methods/fractional_weights
        methods/gaps_in_the_target methods/groups methods/groups_on_a_forest methods/ids methods/margin
        methods/n_train_and_alpha methods/no_target methods/probability
        methods/regressor_ghost_with_categories methods/repeats methods/ridge_ghost methods/some_features
        methods/whole_weights models/hist_categories models/hist_gaps models/lightgbm
        models/lightgbm_booster models/lightgbm_categories models/lightgbm_in_pipeline
        models/pipeline_missing_flags models/pipeline_one_hot models/pipeline_sparse_one_hot models/tree
        models/xgboost models/xgboost_booster models/xgboost_categories models/xgboost_missing_999
        spark/partitioned_parquet spark/sparkml_linear spark/through_the_jvm stores/rich_folder
    """,
    "Every level of a pooled category predicts the other variables.": """
        columns/many_levels columns/many_levels_by_predict
    """,
    "The checks name other variables, and ghost='auto' as the remedy.": """
        columns/bent_dependence columns/integers columns/near_copies_of_categories
        columns/near_copy_of_a_category_in_numbers columns/real_diamonds methods/regressor_ghost
        models/extra_trees models/function_of_two_outputs models/two_outputs_forest
    """,
    "Dropped columns take no part, a Decimal stays one where that matters, and omission compares refits.": """
        columns/decimals messages/run_of_several_methods models/pipeline_selector
    """,
    "Permutation measures free text and times.": """
        columns/dates columns/free_text
    """,
    "CatBoost's files load, and a code page that makes no difference is not asked for.": """
        messages/csv_not_utf8 messages/password_in_model messages/table_for_a_model refusals/cut_model
        refusals/empty_model refusals/table_for_a_model
    """,
    "Wrappers have their members' shortcut.": """
        models/calibrated models/transformed_target
    """,
    "The message serves `select` too.": """
        refusals/omission_of_a_function
    """,
    "The message offers the hierarchy's figure.": """
        refusals/figure_without_numbers refusals/unknown_figure
    """,
    "The message offers ghost='auto'.": """
        messages/unknown_regressor refusals/nan_once_replaced refusals/nan_predictions
        refusals/unknown_ghost
    """,
}
ON_PURPOSE = {case: reason for reason, cases in _CASES.items() for case in cases.split()}

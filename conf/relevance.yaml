# ghostspark run --config conf/relevance.yaml
#
# Each key is a flag of `ghostspark run`, and a flag wins over this file.
# These are the files that `ghostspark demo` writes. Paths are relative to the working folder.

data: ghostspark-demo/diabetes-test.parquet
model: ghostspark-demo/diabetes-model.joblib
target: progression

method: [ghost, permutation]
ghost: linear  # or auto, ridge, additive, or RandomForestRegressor(min_samples_leaf=5)
groups:
  lipids: [cholesterol, ldl, hdl, cholesterol_hdl_ratio]
categorical: [sex]

output: ghostspark-output
experiment: ghostspark-demo

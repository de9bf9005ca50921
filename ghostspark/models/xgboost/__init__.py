"""XGBoost, as scikit-learn wrappers and as bare boosters. It is optional, and imported only for use."""

"""scikit-learn, and whatever follows its conventions. A pipeline may end in another library's estimator."""

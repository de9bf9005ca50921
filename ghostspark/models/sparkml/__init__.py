"""Spark ML models and pipelines. PySpark is optional, so `library` imports the rest only for use."""

"""The Spark engine. It needs only the DataFrame API, so it runs on Spark Connect too."""

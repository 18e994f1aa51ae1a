"""The worker service, which takes the visits topic through the pipeline and publishes alerts."""

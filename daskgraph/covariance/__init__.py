"""The streamed pass from data to one covariance per mode."""

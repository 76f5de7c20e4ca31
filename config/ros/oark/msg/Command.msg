float32[] values

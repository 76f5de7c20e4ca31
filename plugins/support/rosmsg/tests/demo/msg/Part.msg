float32 weight

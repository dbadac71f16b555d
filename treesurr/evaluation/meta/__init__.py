"""Evidence across trials: where the endpoint moved, did the outcome move?"""

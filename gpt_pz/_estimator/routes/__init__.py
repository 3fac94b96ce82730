"""The routes: each is one way to turn a question into samples, and `table` lists them in order."""

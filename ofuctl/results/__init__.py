"""Internal: the tables of `experiment` and `bench`, in a folder and on the terminal."""

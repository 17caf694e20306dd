"""Each module here is a part of the study, found by its name, with the functions of `part.Part`."""

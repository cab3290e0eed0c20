"""A study file's sections, each as changes to the net or as the arguments of a study."""

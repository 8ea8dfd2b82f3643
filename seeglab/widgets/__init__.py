"""Controls over the plots, shared by the notebooks and the apps."""

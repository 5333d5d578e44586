"""The scripts that an expert would write instead of using parsat. Each solves one problem, as fast as we know how."""

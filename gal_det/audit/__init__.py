"""`gal-det audit`: the labels that a trained model disagrees with."""

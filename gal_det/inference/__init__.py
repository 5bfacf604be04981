"""Using a trained model: `Predictor`, and export."""

"""What follows the elimination: checks, resampling and filtering."""

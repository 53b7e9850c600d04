"""Problems, estimators and fits."""

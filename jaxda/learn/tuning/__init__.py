"""Choose continuous parameters of a method or a model: by gradient, or on a grid."""

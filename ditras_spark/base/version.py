"""The product's name and version, as manifests record them."""

PRODUCT = "ditras-spark"
VERSION = "0.1.0"

"""Files in and out. These modules load pandas and xarray, so they are imported only when used."""

"""Resumable sweeps over instances, policies and seeds, on local cores or a Dask cluster."""

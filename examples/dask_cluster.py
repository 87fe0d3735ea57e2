"""Folds and resamples on a Dask cluster

Parallel work goes through joblib, so one `with` statement spreads it over a cluster. Here the
cluster is two local processes. This needs the `dask` extra, and the manual does not run it.
"""

import joblib
from distributed import Client, LocalCluster

import skcr
from skcr.inference import bootstrap
from skcr.model_selection import compare_models

if __name__ == "__main__":
    X, y = skcr.datasets.load_melanoma(return_X_y=True)
    model = skcr.GompertzCIF(link="logit")
    # For a real cluster, give Client the scheduler's address.
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        spread = bootstrap(model, X, y, n_resamples=50, n_jobs=-1, random_state=0)
        print(compare_models({"Gompertz": model}, X, y, n_jobs=-1).summary()["integrated_brier"])
    here = bootstrap(model, X, y, n_resamples=50, random_state=0)
    print("The cluster gives the same samples:", (spread.samples == here.samples).all())

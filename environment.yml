# The environment of a GPU cluster's scheduler, workers and driver. From a clone:
#   conda env create --file environment.yml
name: krr-dask
channels: [rapidsai, conda-forge]
dependencies:
  - python=3.12
  - cuda-version=13.0
  - dask-cuda=26.10
  - rmm=26.10
  - cupy>=14
  - pytorch-gpu>=2.5
  # KeOps compiles its formulas at run time.
  - cuda-cccl
  - cuda-crt
  - cuda-cudart-dev
  - cuda-driver-dev
  - cuda-nvrtc-dev
  - cuda-pathfinder>=1.9
  - cxx-compiler
  - numba>=0.61
  - scikit-learn>=1.9
  - xarray
  - zarr>=3.1.6
  - s3fs
  - gcsfs
  - pip
  - pip:
      - .[torch]

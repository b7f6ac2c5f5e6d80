# For `--method gridrec` and `mpgrecon.tomopy_algorithm`, since only conda has tomopy.
# From the top of the checkout: conda env create -f environment.yml
name: mpgrecon
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - cxx-compiler
  - tomopy
  - click>=8.2
  - h5py>=3.8
  - hdf5plugin
  - imagecodecs
  - mrcfile>=1.5
  - nibabel>=5
  - numpy>=2
  - olefile>=0.47
  - pillow>=10.1
  - pydicom>=3
  - scipy>=1.13
  - tifffile
  - tqdm
  - xraydb
  - pip
  - pip:
      - .

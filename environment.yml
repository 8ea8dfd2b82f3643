# For conda users: conda env create -f environment.yml. A test keeps it in step with pyproject.toml.
name: seeglab
channels: [conda-forge]
dependencies:
  - python>=3.11
  - pip
  - pip:
      - anywidget>=0.9
      - bokeh>=3.6
      - dask>=2025.1
      - edfio>=0.4.9
      - filelock>=3.16
      - holoviews>=1.20
      - ipywidgets>=8.1
      - jinja2>=3.1
      - jupyter-bokeh>=4.0
      - jupyterlab>=4.3
      - lazy-loader>=0.4
      - matplotlib>=3.9
      - mne>=1.9
      - nibabel>=5.3
      - nilearn>=0.11
      - numba>=0.61
      - numpy>=2.0
      - pandas>=2.2
      - pyamg>=5.2
      - pydantic>=2.9
      - pyvista>=0.44
      - pyyaml>=6.0
      - scikit-fem>=10.0
      - scikit-image>=0.24
      - scipy>=1.14
      - simpleitk>=2.4
      - tqdm>=4.66
      - voila>=0.5.8
      - xarray>=2025.1
      - zarr>=3.0
      - --editable .

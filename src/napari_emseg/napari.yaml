name: napari-emseg
display_name: EM Segmentation
visibility: public
categories: [Segmentation, Annotation, Measurement, IO]
contributions:
  commands:
    - id: napari-emseg.dock
      title: Segment, correct and export
      python_name: napari_emseg.plugin.dock:EmsegWidget
    - id: napari-emseg.read
      title: Open an EM stack
      python_name: napari_emseg.plugin.readers:get_reader
    - id: napari-emseg.write
      title: Save with the voxel size
      python_name: napari_emseg.plugin.writers:write_layer
    - id: napari-emseg.write_imod
      title: Save as an IMOD model
      python_name: napari_emseg.plugin.writers:write_layer
    - id: napari-emseg.synthetic
      title: Open the synthetic sample
      python_name: napari_emseg.plugin.samples:synthetic
    - id: napari-emseg.drosophila
      title: Open the Drosophila sample
      python_name: napari_emseg.plugin.samples:drosophila
  widgets:
    - command: napari-emseg.dock
      display_name: Segment, correct and export
  readers:
    - command: napari-emseg.read
      filename_patterns: ["*.tif", "*.tiff", "*.mrc", "*.rec", "*.st", "*.ali", "*.map"]
  writers:
    - command: napari-emseg.write
      display_name: EM stack
      layer_types: [labels]
      filename_extensions: [".tif", ".tiff", ".mrc"]
    - command: napari-emseg.write_imod
      display_name: IMOD model
      layer_types: [labels]
      filename_extensions: [".mod"]
  sample_data:
    - command: napari-emseg.synthetic
      key: synthetic
      display_name: Synthetic nerve tissue
    - command: napari-emseg.drosophila
      key: drosophila
      display_name: Drosophila nerve cord (Gerhard et al. 2013, 21 MB download)

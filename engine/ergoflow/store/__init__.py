"""The results file, which is also the checkpoint: writing it, reading it, and going on from it.

- layout.py says where each number of a run stands in the file, and tree.py speaks to HDF5;
- output.py writes the file safely, and reading.py opens it, through migrations/ if it is old;
- results.py presents it to the analysis;
- loading.py loads a job, resuming.py continues a stored run, and legs.py starts a run from the
  end of another;
- merging.py joins the shards of a run.
"""

"""Time one case of speed.py in this process, and print its figures as JSON."""

import json
import sys
import warnings
from pathlib import Path

import jax
from speed_cases import CASES, Setting
from speed_timing import timed

name, quick, scale, *data = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", UserWarning)  # Advice on a fit is not wanted between the rows.
job = CASES[name].job(Setting(Path(*data), quick == "1", int(scale)))
figures, result = timed(lambda: jax.block_until_ready(job.work()))
remarks, device = job.remarks(result), jax.devices()[0]
if memory := device.memory_stats():
    remarks["GB on the device"] = memory["peak_bytes_in_use"] / 2**30
figures |= {"fits": job.fits, "rmse": job.rmse(result), "remarks": remarks}
if job.for_peers is not None:
    job.for_peers().save()
print(json.dumps(figures | {"device": device.device_kind}))

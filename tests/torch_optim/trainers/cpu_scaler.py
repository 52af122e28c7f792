import torch
from recipe import SCALE


def add_scaler(accelerator):
    """accelerate makes a scaler only on a GPU. Given one, it takes the same path on the CPU."""
    accelerator.scaler, accelerator.native_amp = torch.amp.GradScaler("cpu", SCALE), True

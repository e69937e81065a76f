"""Small networks of the architectures that people publish, with seeded weights."""

import importlib
import warnings

import torch
from tiny import planes

from pnen_training.models.published import import_spandrel

ATTENTION = {"img_size": 32, "embed_dim": 12, "upscale": 2, "upsampler": "pixelshuffle"}
ARCHITECTURES = {
    "ESRGAN": ("ESRGAN", {"num_filters": 16, "num_blocks": 1, "scale": 2}),
    "Compact": ("Compact", {"num_feat": 16, "num_conv": 2, "upscale": 2}),
    "SPAN": ("SPAN", {"num_in_ch": 3, "num_out_ch": 3, "feature_channels": 16, "upscale": 2, "img_range": 255.0}),
    "PLKSR": ("PLKSR", {"dim": 16, "n_blocks": 1, "upscaling_factor": 2, "kernel_size": 9}),
    "RealPLKSR": ("PLKSR", {"dim": 16, "n_blocks": 1, "upscaling_factor": 2, "kernel_size": 9}),
    "SAFMN": ("SAFMN", {"dim": 16, "n_blocks": 1, "upscaling_factor": 2}),
    "UpCunet2x": ("RealCUGAN", {"in_channels": 3, "out_channels": 3}),
    "NAFNet": ("NAFNet", {"width": 8, "enc_blk_nums": [1, 1], "dec_blk_nums": [1, 1]}),
    "RCAN": ("RCAN", {"scale": 2, "n_resgroups": 1, "n_resblocks": 2, "n_feats": 16, "reduction": 4}),
    "DnCNN": ("DnCNN", {"in_nc": 1, "out_nc": 1, "nc": 16, "nb": 8, "act_mode": "R"}),
    "DRUNet": ("DRUNet", {"in_nc": 4, "out_nc": 3, "nc": [8, 16, 16, 16], "nb": 2}),
    "FBCNN": ("FBCNN", {"nc": [8, 16, 16, 512], "nb": 2}),
    "OmniSR": ("OmniSR", {"num_feat": 16, "res_num": 1, "up_scale": 2}),
    "SwinIR": ("SwinIR", ATTENTION | {"depths": [2], "num_heads": [2], "window_size": 8}),
    "SCUNet": ("SCUNet", {"config": [1, 1, 1, 2, 1, 1, 1], "dim": 64}),
    "DAT": ("DAT", ATTENTION | {"embed_dim": 64, "depth": [3], "num_heads": [2], "split_size": [4, 8]}),
    "HAT": ("HAT", ATTENTION | {"embed_dim": 60, "depths": [2], "num_heads": [2], "window_size": 8}),
}


def published(name):
    """Weights that start at zero, such as a branch's gain, are drawn too, or that branch would not count."""
    package, options = ARCHITECTURES[name]
    import_spandrel(name)
    torch.manual_seed(0)
    with warnings.catch_warnings(action="ignore"):
        model = getattr(importlib.import_module(f"spandrel.architectures.{package}"), name)(**options)
    with torch.no_grad():
        for weight in model.parameters():
            if not weight.any():
                weight.normal_(0, 0.1)
        if name == "SPAN":  # it works on pixels up to 255, and learns to shrink them at its end
            model.upsampler[0].weight /= 32
    return model.eval()


def saved(name, folder):
    torch.save({"params_ema": published(name).state_dict()}, path := folder / f"{name}.pth")
    return path


def by_spandrel(path, image):
    descriptor = import_spandrel("").ModelLoader().load_from_file(path)
    return descriptor(torch.from_numpy(planes(image)))[0].permute(1, 2, 0).numpy()

"""Keeps a Ray cluster that we start to this machine."""

import os

from hydra.plugins.launcher import Launcher
from omegaconf import OmegaConf, open_dict, read_write

from saddlelab.core.private_names import require


def keep_ray_local(launcher: Launcher) -> None:
    """Unless the user names a cluster: on loopback, with no dashboard and no usage reports."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    init = launcher.ray_cfg.init  # type: ignore[attr-defined]
    if (init.get("address") or os.environ.get("RAY_ADDRESS") or "local") != "local":
        return
    os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    local = {"address": "local", "include_dashboard": False, "_node_ip_address": "127.0.0.1"}
    with read_write(init), open_dict(init):
        for key, value in local.items():
            if init.get(key) in (None, ""):
                OmegaConf.update(init, key, value)
    if not init.include_dashboard:
        # Even with the dashboard and usage reports off, this process would ask the cloud
        # providers' metadata addresses where it runs. Ray has no setting for that, and
        # tasks do not need the process.
        require("ray._private.node:Node.start_api_server")
        require("ray._private.node:Node").start_api_server = lambda *_, **__: None

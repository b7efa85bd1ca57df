"""What the user has told W&B: by `wandb offline`, `wandb disabled`, `wandb login --host` or the environment."""

import os
from pathlib import Path
from typing import Any


def user_settings() -> Any:
    """W&B's own reading of its files and variables, made anew and without starting its service."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")
    import wandb

    settings = wandb.Settings()
    settings.settings_system = str(
        Path(os.environ.get("WANDB_CONFIG_DIR") or "~/.config/wandb", "settings").expanduser()
    )
    # Variables win over files, but one of them also says where the second file is.
    for _ in range(2):
        settings.update_from_system_settings()
        settings.update_from_env_vars(dict(os.environ))
    return settings


def has_credentials() -> bool:
    """Whether there is a login for the server that W&B would use."""
    settings = user_settings()
    from wandb.errors import AuthenticationError
    from wandb.sdk.lib.wbauth import read_netrc_auth

    try:
        return bool(settings.api_key or settings.identity_token_file or read_netrc_auth(host=settings.base_url))
    except AuthenticationError:  # a malformed key: trying it gets the user W&B's explanation
        return True


def choose_mode(wanted: str) -> str:
    if wanted == "auto":
        wanted = user_settings().mode.replace("dryrun", "offline")
    if wanted in ("offline", "disabled"):
        return wanted
    return "online" if has_credentials() else "offline"

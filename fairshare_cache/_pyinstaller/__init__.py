"""Tells PyInstaller, through an entry point, what it cannot find by following imports."""

import os


def hook_folders() -> list[str]:
    return [os.path.dirname(__file__)]

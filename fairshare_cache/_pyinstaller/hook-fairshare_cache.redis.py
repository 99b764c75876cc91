"""PyInstaller runs this for a program that imports `fairshare_cache.redis`."""

from PyInstaller.utils.hooks import collect_data_files

datas = collect_data_files("fairshare_cache", includes=["**/*.lua"])

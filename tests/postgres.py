"""A real PostgreSQL, started and stopped by the tests and the benchmarks. It is Debian's."""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import psycopg

from .support import PATIENCE

_INSTALLED = Path("/usr/lib/postgresql").glob("*/bin/postgres")
PROGRAM = max(_INSTALLED, key=lambda path: float(path.parts[-3]), default=None)


class Postgres:
    """It listens only on a socket in its own folder, so nobody can mistake another server for it."""

    def __init__(self, **settings):
        self._settings = {"listen_addresses": "", "fsync": "off", "shared_buffers": "16MB"} | settings

    def __enter__(self):
        self._folder = tempfile.TemporaryDirectory(prefix="postgres")
        self.host, self._process = self._folder.name, None
        self.url = f"postgresql+psycopg://postgres@/postgres?host={self.host}&port=5432"
        try:
            self._start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if self._process is not None:
            self._process.send_signal(signal.SIGQUIT)  # which ends its children too, and saves nothing
            self._process.wait()
        self._folder.cleanup()

    def connect(self):
        return psycopg.connect(host=self.host, port=5432, user="postgres", dbname="postgres", autocommit=True)

    def _start(self):
        data, log = Path(self.host, "data"), Path(self.host, "log")
        how = {"cwd": self.host, "stderr": subprocess.STDOUT}
        if os.geteuid() == 0:  # it refuses to run as root
            shutil.chown(self.host, "postgres", "postgres")
            how |= {"user": "postgres", "group": "postgres", "extra_groups": []}
        create = [PROGRAM.with_name("initdb"), "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale"]
        settings = [f"--{name}={value}" for name, value in self._settings.items()]
        with log.open("w") as output:
            created = subprocess.run([*create, "--no-sync", data], stdout=output, **how)
            assert created.returncode == 0, log.read_text()
            serve = [PROGRAM, "-D", data, "-k", self.host, "-p", "5432", *settings]
            self._process = subprocess.Popen(serve, stdout=output, **how)
        deadline = time.monotonic() + PATIENCE
        while True:
            try:
                return self.connect().close()
            except psycopg.OperationalError:
                assert self._process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.01)

"""A small product database for the example services. It counts its reads, to show what the cache saves."""

import sqlite3
import threading
from collections import Counter

TENANTS = ("acme", "globex", "initech")
PRODUCTS = 5_000
CONNECTIONS = 10  # SQLite has no pool, so this stands for the size of yours


class Catalogue:
    def __init__(self) -> None:
        self.reads: Counter[str] = Counter()
        self._lock = threading.Lock()
        self._database = sqlite3.connect(":memory:", check_same_thread=False)
        self._database.row_factory = sqlite3.Row
        self._database.execute("CREATE TABLE products (tenant, id, name, PRIMARY KEY (tenant, id))")
        self._database.executemany(
            "INSERT INTO products VALUES (?, ?, ?)",
            [(tenant, id, f"Product {id} of {tenant}") for tenant in TENANTS for id in range(PRODUCTS)],
        )

    def product(self, tenant: str, product_id: int) -> dict | None:
        if not 0 <= product_id < 2**63:  # SQLite cannot even compare a larger integer
            return None
        with self._lock:
            self.reads[tenant] += 1
            query = "SELECT * FROM products WHERE tenant = ? AND id = ?"
            row = self._database.execute(query, (tenant, product_id)).fetchone()
        return None if row is None else dict(row)

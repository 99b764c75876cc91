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
        return self.products(tenant, [product_id]).get(product_id)

    def products(self, tenant: str, product_ids: list[int]) -> dict[int, dict]:
        ids = [each for each in product_ids if 0 <= each < 2**63]  # SQLite cannot compare a larger integer
        query = f"SELECT * FROM products WHERE tenant = ? AND id IN ({', '.join('?' * len(ids))})"
        with self._lock:
            self.reads[tenant] += 1
            return {row["id"]: dict(row) for row in self._database.execute(query, (tenant, *ids))}

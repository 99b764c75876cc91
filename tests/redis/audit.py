"""Reads a shard's records straight from the server, and checks every link and total."""

import json
import math
import struct
from collections import Counter

# Decoded by the server, which has a MessagePack library. Names and ids are bytes, so they go as hex.
DUMP = """
local function hex(text) return (text:gsub('.', function(c) return ('%02x'):format(c:byte()) end)) end
local function plain(value)
  if type(value) == 'string' then return hex(value) end
  if value == math.huge then return -1 end
  if type(value) ~= 'table' then return value end
  local copy = {}
  for key, item in pairs(value) do copy[tostring(key)] = plain(item) end
  return copy
end
local shard, all = {tenants = {}, entries = {}, lease_tags = {}}, redis.call('HGETALL', KEYS[1])
for i = 1, #all, 2 do
  local field, record = all[i], all[i + 1]
  if field == 'state' then
    shard.state = plain(cmsgpack.unpack(record))
  elseif field:sub(1, 2) == 't:' then
    local tenant = plain(cmsgpack.unpack(record:sub(34)))
    tenant.stamp, tenant.stamp_window, tenant.unmarked = struct.unpack('>ddd', record)
    shard.tenants[hex(field:sub(3))] = tenant
  elseif field:sub(1, 2) == 'e:' then
    local stamp, deadline, index, size, _, _, owner, extras = cmsgpack.unpack(record)
    shard.entries[hex(field:sub(3))] = plain({
      stamp = stamp, mortal = deadline ~= nil, index = index, size = size, owner = owner,
      tags = extras and extras.tags or '',
    })
  elseif field:sub(1, 2) == 'l:' then
    shard.lease_tags[hex(field:sub(3))] = hex(select(5, cmsgpack.unpack(record)) or '')
  end
end
return cjson.encode(shard)
"""


class Shard:
    def __init__(self, client, keys):
        self.client, self.keys = client, keys
        dump = json.loads(client.eval(DUMP, 1, keys[0]))
        self.state = dump.get("state")
        self.tenants = {bytes.fromhex(name): each for name, each in dump["tenants"].items()}
        self.entries = {bytes.fromhex(name): each for name, each in dump["entries"].items()}
        self.tags = {bytes.fromhex(name) + b"l": tags for name, tags in dump["lease_tags"].items()}
        self.tags |= {name: entry["tags"] for name, entry in self.entries.items()}
        for entry in self.entries.values():
            entry["owner"] = bytes.fromhex(entry["owner"])

    def reserve(self, tenant):
        if "fixed" in tenant:
            return tenant["fixed"]
        return (
            tenant["account"]["amount"] if self.state["auto"] and "account" in tenant else self.state["share"]
        )

    def limit(self, tenant):
        return unbounded(tenant.get("limit", self.state["default_limit"]))

    def is_marked(self, entry):
        return entry["index"] >= self.tenants[entry["owner"]]["unmarked"]


def unbounded(amount):
    return math.inf if amount == -1 else amount


def shards_of(cache, client):
    return [Shard(client, keys) for keys in cache._server.layout.keys]


def audit(shard):
    state, tenants, entries = shard.state, shard.tenants, shard.entries
    fields = shard.client.hgetall(shard.keys[0])
    members = shard.client.zrange(shard.keys[1], 0, -1)

    def section(letter):
        return Counter(member[10:] for member in members if member.startswith(letter + b":"))

    def with_prefix(letter):
        return {field[2:]: value for field, value in fields.items() if field.startswith(letter + b":")}

    def having(flag):
        return Counter(name for name, tenant in tenants.items() if flag in tenant)

    assert set(entries) == set(with_prefix(b"v")) == {each[2:] for each in members if each.startswith(b"m:")}
    assert with_prefix(b"p") == {
        struct.pack(">dI", tenants[entry["owner"]]["serial"], entry["index"]): entry_id
        for entry_id, entry in entries.items()
    }
    assert state["entries"] == len(entries) == len(with_prefix(b"p"))
    assert state["used"] == sum(entry["size"] for entry in entries.values())
    assert state["protected"] == sum(min(each["size"], each.get("fixed", 0)) for each in tenants.values())
    assert state["holders"] == sum(each["count"] > 0 and "fixed" not in each for each in tenants.values())
    functions = Counter(entry_id[4:12] for entry_id in entries if any(entry_id[4:12]))
    assert {digest: int(count) for digest, count in with_prefix(b"f").items()} == functions
    assert section(b"d") == Counter(entry_id for entry_id, entry in entries.items() if entry["mortal"])
    assert state["mortal"] == section(b"d").total()
    assert section(b"l") == Counter(list(with_prefix(b"l"))) and state["leases"] == section(b"l").total()
    assert sorted(member[2:] for member in members if member.startswith(b"t:")) == sorted(
        bytes.fromhex(tags[first : first + 16]) + item
        for item, tags in shard.tags.items()
        for first in range(0, len(tags), 16)
    )
    for letter, flag in {
        b"r": "serial",
        b"c": "queued",
        b"s": "spent",
        b"x": "departed",
        b"w": "watched",
    }.items():
        assert section(letter) == having(flag), flag
    assert state["departed"] == len(having("departed")) <= 1024

    settled = not state.get("unsettled")
    assert not settled or state["used"] <= unbounded(state["capacity"])
    owned = {name: [] for name in tenants}
    for entry in entries.values():
        owned[entry["owner"]].append(entry)
    for name, tenant in tenants.items():
        assert sorted(entry["index"] for entry in owned[name]) == list(range(tenant["count"]))
        assert tenant["size"] == sum(entry["size"] for entry in owned[name])
        assert 0 <= tenant["unmarked"] <= tenant["count"]
        assert all(shard.is_marked(entry) for entry in owned[name] if entry["stamp"] == tenant["stamp"])
        assert ("departed" in tenant) == (not tenant["count"] and not {"fixed", "limit"} & set(tenant))
        assert not settled or tenant["size"] <= shard.limit(tenant)
        if settled and not state.get("share_fell") and tenant["size"] > shard.reserve(tenant):
            assert ("queued" if tenant["unmarked"] else "spent") in tenant
        if settled and "account" in tenant:
            assert tenant["account"]["amount"] <= shard.limit(tenant)

    accounts = [tenant["account"] for tenant in tenants.values() if "account" in tenant]
    assert state["accounts"] == len(accounts) and section(b"a") == having("account")
    assert state["idle_checks"] == section(b"i").total() >= len(accounts)
    assert section(b"k") == Counter(list(with_prefix(b"s")))
    assert state.get("sampling", {"held": 0})["held"] == section(b"k").total() <= 128
    assert state["spare"] == state["pool"] - sum(account["amount"] for account in accounts)
    assert not settled or state["spare"] >= 0
    for account in accounts:
        assert account["amount"] == sum(account["grants"].values())
        assert min(account["grants"].values(), default=0) >= 0

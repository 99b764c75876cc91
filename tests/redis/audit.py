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
local shard, all = {tenants = {}, entries = {}, lease_tags = {}, ghosts = {}}, redis.call('HGETALL', KEYS[1])
for i = 1, #all, 2 do
  local field, record = all[i], all[i + 1]
  if field == 'state' or field == 'rooms' then
    shard[field] = plain(cmsgpack.unpack(record))
  elseif field:sub(1, 2) == 'h:' and #field == 3 then
    shard.ghosts[field:sub(3)] = plain(cmsgpack.unpack(record))
  elseif field:sub(1, 2) == 't:' then
    local tenant = plain(cmsgpack.unpack(record:sub(17)))
    tenant.unmarked = struct.unpack('>d', record)
    shard.tenants[hex(field:sub(3))] = tenant
  elseif field:sub(1, 2) == 'e:' then
    local _, deadline, index, size, _, _, owner, extras = cmsgpack.unpack(record)
    shard.entries[hex(field:sub(3))] = plain({
      mortal = deadline ~= nil, index = index, size = size, owner = owner,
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
        self.state, self.rooms, self.ghosts = dump.get("state"), dump.get("rooms"), dump["ghosts"]
        self.tenants = {bytes.fromhex(name): each for name, each in dump["tenants"].items()}
        self.entries = {bytes.fromhex(name): each for name, each in dump["entries"].items()}
        self.tags = {bytes.fromhex(name) + b"l": tags for name, tags in dump["lease_tags"].items()}
        self.tags |= {name: entry["tags"] for name, entry in self.entries.items()}
        for entry in self.entries.values():
            entry["owner"] = bytes.fromhex(entry["owner"])

    def reserve(self, tenant):
        return tenant.get("fixed", self.state["share"])

    def marking(self, tenant):
        return self.rooms[str(tenant["side"] + 1)]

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
        if entry["index"] >= 0
    }
    assert state["entries"] == len(entries) == len(with_prefix(b"p")) + len(with_prefix(b"q"))
    assert state["used"] == sum(entry["size"] for entry in entries.values())
    assert state["protected"] == sum(min(each["size"], each.get("fixed", 0)) for each in tenants.values())
    assert state["holders"] == sum(each["count"] > 0 and "fixed" not in each for each in tenants.values())
    functions = Counter(entry_id[4:12] for entry_id in entries if any(entry_id[4:12]))
    assert {digest: int(count) for digest, count in with_prefix(b"f").items()} == functions
    assert section(b"d") == Counter(entry_id for entry_id, entry in entries.items() if entry["mortal"])
    assert state["mortal"] == section(b"d").total()
    assert section(b"l") == Counter(list(with_prefix(b"l"))) and state["leases"] == section(b"l").total()
    assert section(b"R") == Counter(list(with_prefix(b"r")))
    assert sorted(member[2:] for member in members if member.startswith(b"t:")) == sorted(
        bytes.fromhex(tags[first : first + 16]) + item
        for item, tags in shard.tags.items()
        for first in range(0, len(tags), 16)
    )
    for letter, flag in {
        b"r": "serial",
        b"x": "departed",
        b"w": "watched",
    }.items():
        assert section(letter) == having(flag), flag
    for letters, flag in (b"cC", "queued"), (b"sS", "spent"):
        for letter, side in (letters[:1], 1), (letters[1:], 3):
            assert section(letter) == Counter(name for name in having(flag) if tenants[name]["side"] == side)
    assert not any(member[:2] in (b"a:", b"g:", b"i:", b"k:") for member in members) and not with_prefix(b"s")
    assert state["departed"] == len(having("departed")) <= 1024

    settled = not state.get("unsettled")
    assert not settled or state["used"] <= unbounded(state["capacity"])
    owned = {name: [] for name in tenants}
    for entry in entries.values():
        owned[entry["owner"]].append(entry)
    for name, tenant in tenants.items():
        proven = [entry for entry in owned[name] if entry["index"] >= 0]
        assert sorted(entry["index"] for entry in proven) == list(range(tenant["pages"]))
        assert (tenant["count"], tenant["proven"]) == (len(owned[name]), sum(each["size"] for each in proven))
        assert tenant["size"] == sum(entry["size"] for entry in owned[name])
        assert 0 <= tenant["unmarked"] <= tenant["pages"]
        assert ("departed" in tenant) == (not tenant["count"] and not {"fixed", "limit"} & set(tenant))
        assert not settled or tenant["size"] <= shard.limit(tenant)
        if settled and tenant["proven"] > shard.reserve(tenant):
            is_exposed = state.get("share_fell") and tenant.get("watched", 0) >= tenant["proven"]
            assert is_exposed or ("queued" if tenant["unmarked"] else "spent") in tenant
        assert not settled or state["auto"] or proven == owned[name]
    _audit_rooms(shard, owned, with_prefix(b"q"))
    _audit_ghosts(shard, with_prefix(b"g"), with_prefix(b"h"))


def _audit_rooms(shard, owned, slot_records):
    rooms, tenants, entries = shard.rooms, shard.tenants, shard.entries
    slots = {int.from_bytes(number): record for number, record in slot_records.items()}
    assert {number: record[24:] for number, record in slots.items()} == {
        -entry["index"]: entry_id for entry_id, entry in entries.items() if entry["index"] < 0
    }

    def walk(first, last, link):
        """The slots from one to another, along the link after the one at that place, which leads back."""
        path = [first]
        while path[-1] != last:
            path.append(int.from_bytes(slots[path[-1]][6 * link + 6 :][:6]))
            assert int.from_bytes(slots[path[-1]][6 * link :][:6]) == path[-2]
        return path

    for side in 1, 3:
        doorway, waiting = rooms[str(side)], sorted(each for each in slots if each % 2 == (side == 1))
        assert doorway["size"] == sum(entries[slots[number][24:]]["size"] for number in waiting)
        is_empty = doorway["first"] == doorway["next"]
        assert waiting == ([] if is_empty else walk(doorway["first"], doorway["last"], 0))
        members = [tenant for tenant in tenants.values() if tenant["side"] == side]
        assert rooms[str(side + 1)]["size"] == sum(max(t["proven"] - t.get("fixed", 0), 0) for t in members)
    for name, tenant in tenants.items():
        newcomers = {-entry["index"] for entry in owned[name] if entry["index"] < 0}
        assert newcomers == set(walk(tenant["oldest"], tenant["newest"], 2) if "oldest" in tenant else ())
    assert {bytes.fromhex(name) for name in rooms["loud"].values()} == {
        name for name, tenant in tenants.items() if tenant["side"] == 3
    }
    assert math.isclose(sum(rooms[number]["target"] for number in "1234"), rooms["capacity"])


def _audit_ghosts(shard, ghosts, records):
    batches = [batch for field, batch in records.items() if len(field) > 1]
    for number, room in shard.ghosts.items():
        batches.append((4 * room["start"] + int(number) - 1).to_bytes(6) + bytes.fromhex(room["filling"]))
    listed = {(batch[at : at + 8], batch[:6]) for batch in batches for at in range(6, len(batch), 8)}
    assert set(ghosts.items()) <= listed and shard.rooms["ghosts"] == len(ghosts)

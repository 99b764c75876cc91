"""Reads a shard's records straight from the server, and checks every link and total."""

import json
import math
import struct
from collections import Counter

from fairshare_cache.redis import _scripts

# Decoded by the server, which has a MessagePack library. Names and ids are bytes, so they go as hex.
DUMP = """
function hex(text)
  return (text:gsub('.', function(c) return ('%02x'):format(c:byte()) end))
end
function plain(value)
  if type(value) == 'string' then return hex(value) end
  if value == math.huge then return -1 end
  if type(value) ~= 'table' then return value or nil end
  local copy = {}
  for key, item in pairs(value) do copy[tostring(key)] = plain(item) end
  return copy
end
function script.dump()
  local shard = {tenants = {}, entries = {}, lease_tags = {}, ghosts = {}, slots = {}, named = {}}
  local all = redis.call('HGETALL', DATA)
  for i = 1, #all, 2 do found[all[i]] = all[i + 1] end
  for i = 1, #all, 2 do
    local field, text = all[i], all[i + 1]
    local kind, rest = field:sub(1, 2), field:sub(3)
    if field == 'shard' then
      load_state()
      shard.state = plain(state)
    elseif kind == GHOSTS and #field == 3 then
      shard.ghosts[rest] = plain(decode_ghosts(text))
    elseif kind == TENANT then
      shard.tenants[hex(rest)] = plain(read_tenant(rest))
    elseif kind == SLOT then
      shard.slots[hex(rest)] = plain({cmsgpack.unpack(text)})
    elseif kind == AMOUNTS then
      shard.named[rest] = hex((cmsgpack.unpack(text)))
    elseif field:sub(1, 1) == ENTRY then
      local entry = entry_in(field)
      entry.value = entry.value and true
      shard.entries[hex(entry.id)] = plain(entry)
    elseif field:sub(1, 1) == LEASE then
      shard.lease_tags[hex(field:sub(2))] = hex(lease_on(field).tags or '')
    end
  end
  return cjson.encode(shard)
end
"""
_DUMP = _scripts.linked("\n".join([*_scripts.FILES.values(), DUMP]))["dump"].source


class Shard:
    def __init__(self, client, keys):
        self.client, self.keys = client, keys
        dump = json.loads(client.eval(_DUMP, 2, *keys))
        self.state = self.rooms = dump.get("state")
        self.ghosts = dump["ghosts"]
        self.named = {int(number): bytes.fromhex(name) for number, name in dump["named"].items()}
        self.tenants, self.entries, self.lease_tags, self.slots = (
            {bytes.fromhex(name): each for name, each in dump[kind].items()}
            for kind in ("tenants", "entries", "lease_tags", "slots")
        )
        for entry in self.entries.values():
            entry["owner"], entry["field"] = bytes.fromhex(entry["owner"]), bytes.fromhex(entry["field"])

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

    ids = {each[2:] for each in members if each.startswith(b"m:")}
    leased = {each for each in ids if each[-13:] in shard.lease_tags}
    assert ids == {*entries, *leased} and state["leases"] == len(leased) == len(shard.lease_tags)
    assert set(with_prefix(b"v")) == {each for each, entry in entries.items() if "value" not in entry}
    assert set(with_prefix(b"n")) == set(tenants) and not with_prefix(b"e") and not with_prefix(b"l")
    assert shard.named == {tenant["named"]: name for name, tenant in tenants.items() if "named" in tenant}
    assert sorted(shard.named) == list(range(1, int(fields[b"named"]) + 1))
    assert state["reserved"] == sum(each.get("fixed", 0) for each in tenants.values())
    assert len(with_prefix(b"c")) == min(257, state["last_change"] // 4 + 1)
    assert with_prefix(b"p") == {
        struct.pack(">dI", tenants[entry["owner"]]["serial"], entry["index"]): entry["field"]
        for entry in entries.values()
        if entry["index"] >= 0
    }
    assert state["entries"] == len(entries) == len(with_prefix(b"p")) + len(with_prefix(b"q"))
    assert state["used"] == sum(entry["size"] for entry in entries.values())
    assert state["protected"] == sum(min(each["size"], each.get("fixed", 0)) for each in tenants.values())
    assert state["holders"] == sum(each["count"] > 0 and "fixed" not in each for each in tenants.values())
    functions = Counter(entry_id[4:12] for entry_id in entries if any(entry_id[4:12]))
    assert {digest: int(count) for digest, count in with_prefix(b"f").items()} == functions
    deadlines = {each: entry["deadline"] for each, entry in entries.items() if "deadline" in entry}
    assert section(b"d") == Counter(list(deadlines))
    assert all(state["earliest_deadline"] <= deadline for deadline in deadlines.values())
    all_tags = {each + b"l": shard.lease_tags[each[-13:]] for each in leased}
    all_tags |= {each: entry.get("tags", "") for each, entry in entries.items()}
    assert section(b"R") == Counter(list(with_prefix(b"r")))
    assert sorted(member[2:] for member in members if member.startswith(b"t:")) == sorted(
        bytes.fromhex(tags[first : first + 16]) + item
        for item, tags in all_tags.items()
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
    assert not any(
        member[:2] in (b"a:", b"g:", b"i:", b"k:", b"l:") for member in members
    ) and not with_prefix(b"s")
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
        assert ("departed" in tenant) == (not tenant["count"] and "named" not in tenant)
        assert ("named" in tenant) == ("fixed" in tenant or "limit" in tenant)
        assert not settled or tenant["size"] <= shard.limit(tenant)
        if settled and tenant["proven"] > shard.reserve(tenant):
            is_exposed = state.get("share_fell") and tenant.get("watched", 0) >= tenant["proven"]
            assert is_exposed or ("queued" if tenant["unmarked"] else "spent") in tenant
        assert not settled or "auto" in state or proven == owned[name]
    _audit_rooms(shard, owned)
    _audit_ghosts(shard, with_prefix(b"g"), with_prefix(b"h"))


def _audit_rooms(shard, owned):
    rooms, tenants = shard.rooms, shard.tenants
    slots = {int.from_bytes(number): slot for number, slot in shard.slots.items()}
    newcomers = {-entry["index"]: entry for entry in shard.entries.values() if entry["index"] < 0}
    assert {number: slot["5"] for number, slot in slots.items()} == {
        number: entry["field"].hex() for number, entry in newcomers.items()
    }

    def walk(first, last, link):
        """The slots from one to another, along the link after the one at that place, which leads back."""
        path = [first]
        while path[-1] != last:
            path.append(path[-1] + slots[path[-1]][str(link + 2)])
            assert path[-1] + slots[path[-1]][str(link + 1)] == path[-2]
        return path

    for side in 1, 3:
        doorway, waiting = rooms[str(side)], sorted(each for each in slots if each % 2 == (side == 1))
        assert doorway["size"] == sum(newcomers[number]["size"] for number in waiting)
        is_empty = doorway["first"] == doorway["next"]
        assert waiting == ([] if is_empty else walk(doorway["first"], doorway["last"], 0))
        members = [tenant for tenant in tenants.values() if tenant["side"] == side]
        assert rooms[str(side + 1)]["size"] == sum(max(t["proven"] - t.get("fixed", 0), 0) for t in members)
    for name, tenant in tenants.items():
        own = {-entry["index"] for entry in owned[name] if entry["index"] < 0}
        assert own == set(walk(tenant["oldest"], tenant["newest"], 2) if "oldest" in tenant else ())
    assert {bytes.fromhex(name) for name in rooms["loud"].values()} == {
        name for name, tenant in tenants.items() if tenant["side"] == 3
    }
    assert math.isclose(sum(rooms[number]["target"] for number in "1234"), rooms["divided"])


def _audit_ghosts(shard, ghosts, records):
    batches = [batch for field, batch in records.items() if len(field) > 1]
    for number, room in shard.ghosts.items():
        batches.append((4 * room["start"] + int(number) - 1).to_bytes(6) + bytes.fromhex(room["filling"]))
    listed = {(batch[at : at + 8], batch[:6]) for batch in batches for at in range(6, len(batch), 8)}
    assert set(ghosts.items()) <= listed and shard.rooms["ghosts"] == len(ghosts)

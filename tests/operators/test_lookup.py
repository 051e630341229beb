import random
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

import maxminddb
import pytest
from mmdb_writer import MMDBWriter
from netaddr import IPSet

from streampipe import Batch, ConfigError, InputError, Pipeline
from tests.live import running
from tests.support import Rig, cli, json_lines, write_config

SITES = "network,site,floor\n10.0.0.0/8,Köln,\n10.1.0.0/16,lab,007\n2001:db8::1,v6,3\n"


def looked_up(path, keys, **options):
    rig = Rig({"type": "lookup", "field": "x", "path": str(path), **options})
    return [{k: v for k, v in row.items() if k != "x"} for row in rig.feed(Batch({"x": keys}))]


def nested_networks(seed):
    """Networks around a few addresses, the ends of each family among them, and their edges."""
    chance, networks = random.Random(seed), set()
    for kind, bits in ((IPv4Address, 32), (IPv6Address, 128)):
        for number in (0, 2**bits - 1, *(chance.getrandbits(bits) for _ in range(8))):
            for length in chance.sample(range(bits + 1), 4):
                networks.add(ip_network((kind(number), length), strict=False))
    networks = sorted(networks, key=lambda n: (n.prefixlen, str(n)))
    edges = [
        type(n[0])((int(n[end]) + step) % 2**n.max_prefixlen)
        for n in networks
        for end, step in ((0, -1), (0, 0), (-1, 0), (-1, 1))
    ]
    return networks, [each for each in edges if not getattr(each, "ipv4_mapped", None)]


@pytest.mark.parametrize("seed", range(8))
def test_the_longest_prefix_wins(seed, tmp_path):
    networks, addresses = nested_networks(seed)
    lines = [f"{network},{network}" for network in networks]
    random.Random(seed).shuffle(lines)
    (tmp_path / "t.csv").write_text("\n".join(["network,name", *lines]))
    expected = [next((str(n) for n in networks[::-1] if a in n), None) for a in addresses]
    for keys in (addresses, list(map(str, addresses))):
        found = looked_up(tmp_path / "t.csv", [*keys, None], prefix="x_")
        assert [row["x_name"] for row in found] == [*expected, None]


def write_mmdb(path, networks, version=6):
    writer = MMDBWriter(ip_version=version, ipv4_compatible=version == 6)
    for n, network in enumerate(networks):
        country = {"iso_code": f"C{n % 5}", "names": {"en": f"Land {n % 5}", "de": "Land"}}
        writer.insert_network(IPSet([str(network)]), {"asn": n, "country": country})
    writer.to_db_file(str(path))


@pytest.mark.parametrize("version", [4, 6])
def test_an_mmdb_file_gives_what_maxminddb_does(version, tmp_path):
    networks, addresses = nested_networks(version)
    usable = [n for n in networks if n.version <= version and n.prefixlen > 1 and int(n[0])]
    write_mmdb(path := tmp_path / "geo.mmdb", usable, version)
    with maxminddb.open_database(path) as reader:
        records = [reader.get(a) if a.version <= version else None for a in addresses]
    assert 0 < records.count(None) < len(records)
    looked_up(path, addresses[::3])  # the rest of the records are then decoded later
    assert looked_up(path, addresses) == [
        {
            "asn": record and record["asn"],
            "country.iso_code": record and record["country"]["iso_code"],
            "country.names.en": record and record["country"]["names"]["en"],
        }
        for record in records
    ]


def test_a_damaged_mmdb_file_is_refused_or_harmless(tmp_path):
    write_mmdb(path := tmp_path / "geo.mmdb", ["10.0.0.0/8", "2001:db8::/32"])
    whole, chance, refused = path.read_bytes(), random.Random(0), 0
    for _ in range(60):
        data = bytearray(whole)
        for _ in range(6):
            data[chance.randrange(len(data))] = chance.choice([0, 1, 255, chance.randrange(256)])
        path.write_bytes(data)
        try:
            looked_up(path, ["10.0.0.1", "2001:db8::1"])
        except (ConfigError, InputError):
            refused += 1
    assert 0 < refused < 60


def test_keys_keep_their_spelling(tmp_path):
    (path := tmp_path / "t.csv").write_text("id,name,cost\n7,seven,1.5\n007,agent,2\n7,seven,1.5\n")
    names = [row["name"] for row in looked_up(path, ["007", "7", "8", None])]
    assert names == ["agent", "seven", None, None]
    assert [row["cost"] for row in looked_up(path, [7, 8, None])] == [1.5, None, None]


@pytest.mark.parametrize(
    "saved",
    [
        SITES.encode(),
        SITES.replace("\n", "\r\n").encode("utf-8-sig"),
        SITES.replace(",", "\t").encode("utf-16"),
        ("Our sites;;\n\n" + SITES.replace(",", "; ") + ";;\n# the end\n").encode(),
    ],
)
def test_a_table_as_people_save_it(saved, tmp_path):
    (path := tmp_path / "t.csv").write_bytes(saved)
    assert looked_up(path, list(map(ip_address, ["10.2.0.1", "10.1.0.1", "2001:db8::1"]))) == [
        {"site": "Köln", "floor": None},
        {"site": "lab", "floor": "007"},
        {"site": "v6", "floor": "3"},
    ]


@pytest.mark.parametrize(
    ("saved", "problem"),
    [
        (SITES.encode("cp1252"), "Set encoding"),
        (SITES.replace("/16", "/33").encode(), r"t.csv:3: '10.1.0.0/33' is not an address"),
        ((SITES + "10.9.9.9/8,Bonn,\n").encode(), r"t.csv:5: .* is on line 2 too"),
        (SITES.partition("\n")[2].encode(), "needs a header"),
        (SITES.replace("site", "ttl").encode(), 'already have "ttl"'),
        (b"port,name\n53,dns\n", "keys in .* are of another kind"),
        (b"", "needs a header"),
        (b"host,site\nr1,a\nr2,b\n10.0.0.0/8,c\nr3,d\n", "t.csv:2: 'r1' is not an address"),
        (b"hosts,site\n10.0.1.0-10.0.1.255,lab\n", "t.csv:2: .* is a range"),
    ],
)
def test_a_bad_table_is_refused_when_the_config_is_checked(saved, problem, tmp_path):
    (path := tmp_path / "t.csv").write_bytes(saved)
    lookup = {"type": "lookup", "input": "in", "field": "src", "path": str(path)}
    with pytest.raises(ConfigError, match=problem):
        Pipeline.from_dict({"sources": {"in": {"type": "traffic"}}, "operators": {"l": lookup}})


async def test_a_reload_reads_the_table_again(tmp_path):
    (log := tmp_path / "log").write_text('{"k": "a"}\n')
    (table := tmp_path / "t.csv").write_text("k,owner\na,old\n")
    source = {"type": "file", "path": str(log), "follow": True}
    async with running(source, {"type": "lookup", "field": "k", "path": str(table)}) as run:
        await run.has(1)
        table.write_text("k,owner\na,newer\n")
        await run.pipeline.reload()
        with log.open("a") as file:
            file.write('{"k": "a"}\n')
        await run.has(2)
    assert run.column("owner") == ["old", "newer"]


def test_workers_find_a_table_by_a_relative_path(tmp_path):
    (tmp_path / "log").write_text('{"k": "a"}\n')
    (tmp_path / "t.csv").write_text("k,owner\na,me\n")
    config = """
    sources: {log: {type: file, path: log}}
    operators:
      owned: {type: lookup, input: log, field: k, path: t.csv}
      stats: {type: aggregate, input: owned, by: owner, metrics: {n: {type: count}}}
    sinks: {out: {type: jsonl, input: stats}}
    """
    done = cli("run", write_config(tmp_path, config), "--workers", 1, cwd=tmp_path)
    assert json_lines(done.stdout) == [{"owner": "me", "n": 1}], done.stderr

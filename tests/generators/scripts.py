"""Scripts and functions: commands through redis.call, and random values through the libraries."""

import hashlib
import json

from generators import strings

RELAY = "return redis.call(unpack(ARGV))"
RELEASE = "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) else return 0 end"
SWAP = """
    local a, b = redis.call('get', KEYS[1]), redis.call('get', KEYS[2])
    redis.call('mset', KEYS[1], b or '', KEYS[2], a or '')
    return {a, b}"""
FOLLOW = "return redis.pcall('append', 'k' .. redis.call('strlen', KEYS[1]) % 8, ARGV[1])"
LIBRARY = """#!lua name=generated
    redis.register_function('bump', function(keys, args) return redis.call('incrby', keys[1], args[1]) end)
    redis.register_function{function_name='peek', flags={'no-writes'},
        callback=function(keys, args) return redis.call('mget', keys[1], args[1]) end}"""

JSON_ROUND_TRIP = "return cjson.encode(cjson.decode(ARGV[1]))"
PACK = "local p = cmsgpack.pack(cjson.decode(ARGV[1])) return {p, cjson.encode(cmsgpack.unpack(p))}"
STRUCT = "local p = struct.pack(unpack(ARGV)) return {p, struct.size(ARGV[1]), struct.unpack(ARGV[1], p)}"
BITS = "return bit[ARGV[1]](ARGV[2], ARGV[3])"


def number(d):
    return d.pick(d.randint(-300, 300), d.pick(1, -1) * 2 ** d.randrange(53) + d.randint(-1, 1), d.uniform(-9, 9))


def document(d, depth=3):
    """Objects have one member, since the order of several is Lua's to choose."""
    if depth and d.random() < 0.6:
        children = [document(d, depth - 1) for _ in range(d.pick(0, 1, 2, 3))]
        return d.pick(children, {d.pick("a", "err", ""): children})
    return d.pick(number(d), number(d), True, False, None, "", 'q"/\\\n\x01é😀', "x" * d.pick(31, 32, 256))


def damaged(d, text):
    at = d.randrange(len(text))
    return text[:at] + d.pick("", ",", '"', "\\", "]", "e", "-", " 0") + text[at + d.randrange(2) :]


def commands(d):
    key, other, text = d.key(), d.key(), json.dumps(document(d))
    script = d.pick(RELEASE, SWAP, FOLLOW)
    call = (2, key, other, d.value())
    fields = d.some(lambda: d.pick("b", "B", "h", "H", "i3", "I", "l", "d", "f"))
    operation = d.pick("band", "bor", "bxor", "lshift", "rshift", "arshift", "rol", "ror", "tohex", "bswap", "bnot")
    relayed = [command for command in strings.commands(d) if isinstance(command, tuple) and command[0] != "PTTL"]
    return [
        (d.pick("EVAL", "EVAL_RO"), RELAY, 0, *d.choice(relayed)),
        (d.pick("EVAL", "EVAL", "EVAL_RO"), script, *call),
        ("EVAL", script, d.integer(-1, 3), key, other),
        [
            ("SCRIPT", "LOAD", script),
            (d.pick("EVALSHA", "EVALSHA_RO"), hashlib.sha1(script.encode()).hexdigest(), *call),
        ],
        [
            ("FUNCTION", "LOAD", "REPLACE", LIBRARY),
            (d.pick("FCALL", "FCALL_RO"), d.pick("bump", "peek", "none"), 1, key, d.pick(other, d.integer())),
        ],
        ("EVAL", d.pick(JSON_ROUND_TRIP, PACK), 0, d.pick(text, damaged(d, text))),
        ("EVAL", "return cjson.decode(ARGV[1])", 0, text),
        ("EVAL", STRUCT, 0, d.pick("<", ">", "!4", ">!") + "".join(fields), *(number(d) for _ in fields)),
        ("EVAL", BITS, 0, operation, d.randint(-(2**40), 2**40), d.randint(-40, 40)),
    ]

use super::{KeyRange, Library, script_keeps_to_keys};

fn commands(name: &[u8], _: Option<&[u8]>) -> Option<Vec<KeyRange>> {
    let (last, step) = match name {
        b"time" => return Some(Vec::new()),
        b"del" => (-1, 1),
        b"mset" => (-1, 2),
        b"blpop" => (-2, 1),
        b"rename" => (2, 1),
        b"get" | b"set" | b"incr" | b"pexpire" | b"hset" => (1, 1),
        _ => return None,
    };
    Some(vec![KeyRange { first: 1, last, step }])
}

const KEEPING_TO_KEYS: &[&str] = &[
    "return 1",
    "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) else return 0 end",
    "local n = server.pcall(\"incr\", KEYS[1]); if n == 1 then redis.call('pexpire', KEYS[1], ARGV[1]) end return n",
    "local key, now = KEYS[1], redis.call('time')[1] redis.call('set', key, tostring(now))",
    "local rcall = redis.call local function bump() return rcall('incr', KEYS[2]) end return {bump(), n = #KEYS}",
    "for i = 1, #KEYS do redis.call('incr', KEYS[i]) end",
    "for _, key in ipairs(KEYS) do redis.call('incr', key) end",
    "local a, b = unpack(KEYS) redis.call('rename', a, b) redis.call('del', unpack(KEYS, 2))",
    "redis.call('hset', KEYS[1], unpack(ARGV))",
    "redis.call('mset', KEYS[1], ARGV[1], KEYS[2], (tonumber(ARGV[2])))",
    "redis.call('blpop', KEYS[1], KEYS[2], 0)",
    "-- redis.call('keys')\n--[==[ _G ]] ]==] return redis.error_reply('_G \\' KEYS') or [[ load ]], 1e-3, ('x'):rep(2)",
    "local k = KEYS[1] do local k = 'x' k = 'y' end repeat local j = k until redis.call('get', j)",
];

const UNPROVEN: &[&str] = &[
    "redis.call('get', 'other')",
    "redis.call('get', ARGV[1])",
    "redis.call('get', KEYS[1] .. ':x')",
    "redis.call('get', KEYS[1] or 'x')",
    "redis.call('get', KEYS[1]:lower())",
    "redis.call('get', -KEYS[1])",
    "redis.call('get', unpack(ARGV))",
    "redis.call('object', 'freq', KEYS[1])",
    "redis.call'keys'",
    "redis.call(ARGV[1], KEYS[1])",
    "redis.call('\\100el', KEYS[1], 'x')",
    "redis.call('del', KEYS[1], 'x')",
    "redis.call('rename', KEYS[1], f())",
    "redis.call('mset', KEYS[1], unpack(ARGV))",
    "redis.call('blpop', KEYS[1], 'x', unpack(KEYS))",
    "KEYS[1] = 'x'",
    "local a; a, (KEYS)[1] = 1, 'x'",
    "KEYS.x = 'y'",
    "local t = KEYS t[1] = 'x'",
    "local t = {KEYS}",
    "local t = nil or KEYS",
    "table.insert(KEYS, 'x')",
    "setmetatable(KEYS, {__index = ARGV})",
    "local _, t = ipairs(KEYS)",
    "select(2, ipairs(KEYS))[1] = 'x'",
    "for k in ipairs(KEYS) do redis.call('get', k) end",
    "for _, k in ipairs(KEYS) do k = 'x' end",
    "local function ipairs(t) end ipairs(KEYS)",
    "local k = KEYS[1] redis.call('get', k) local function f() k = 'x' end",
    "local k = KEYS[1] function k() end",
    "local k = KEYS[1] local function f(k) redis.call('get', k) end",
    "local k = KEYS[1] for k = 1, 2 do redis.call('get', k) end",
    "local k = KEYS[1] repeat local k = 'x' until redis.call('get', k)",
    "local k = 'x' if a then local k = KEYS[1] else redis.call('get', k) end",
    "local arg = KEYS local function f(...) redis.call('get', arg[1]) end",
    "local self, t = KEYS, {} function t:f() redis.call('get', self[1]) end",
    "local t = setmetatable({}, {__pow = function(k) k[1] = 'x' end}) local _ = -KEYS ^ t redis.call('get', KEYS[1])",
    "local KEYS = ARGV redis.call('get', KEYS[1])",
    "local function f() return KEYS end",
    "pcall(redis.call, 'get', 'x')",
    "redis['call']('get', 'x')",
    "redis:call('get')",
    "for _, f in pairs(redis) do end",
    "_G.redis.call('get', 'x')",
    "loadstring(ARGV[1])()",
    "-- comment\rredis.call('get', 'x')",
    "--[ comment\nredis.call('get', 'x') --]]",
];

#[test]
fn usual_scripts_keep_to_their_keys() {
    for source in KEEPING_TO_KEYS {
        assert!(script_keeps_to_keys(source.as_bytes(), &commands), "{source}");
    }
}

#[test]
fn ways_to_other_keys_are_not() {
    for source in UNPROVEN {
        assert!(!script_keeps_to_keys(source.as_bytes(), &commands), "{source}");
    }
}

#[test]
fn functions_are_judged_one_by_one() {
    let library = b"\r\nlocal function a(keys) return redis.call('get', keys[1]) end\n\r\
        local b = function\n(keys, args) return redis.call('get', args[1]) end\n\
        local c, d = function(k) end, function(k) k[1] = 1 end";
    let keeps_to_keys: Vec<_> =
        (1..=5).map(|line| Library::new(library, &commands).function_keeps_to_keys(line)).collect();
    assert_eq!(keeps_to_keys, [false, true, false, false, false]);
}

#[test]
fn damaged_source_that_keeps_a_stray_call_is_never_proven() {
    let seed = fastrand::u64(..);
    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..5000 {
        let mut source = b"redis.call('get', 'x') ".to_vec();
        for _ in 0..3 {
            let sample = KEEPING_TO_KEYS[random.usize(..KEEPING_TO_KEYS.len())].as_bytes();
            let start = random.usize(..sample.len());
            source.extend_from_slice(&sample[start..random.usize(start..sample.len())]);
        }
        script_keeps_to_keys(&source[23..], &commands);
        assert!(!script_keeps_to_keys(&source, &commands), "seed {seed}");
    }
    assert!(!script_keeps_to_keys(format!("return {}", "({#".repeat(5000)).as_bytes(), &commands));
}

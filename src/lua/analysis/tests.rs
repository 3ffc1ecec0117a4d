use super::{CommandKeys, KeyRange, KeyRanges, Library, Proof, examine_script};

fn script_keeps_to_keys(source: &[u8], commands: KeyRanges) -> bool {
    examine_script(source, commands) != Proof::Nothing
}

fn commands(name: &[u8], _: Option<&[u8]>) -> Option<CommandKeys> {
    let (last, step) = match name {
        b"time" => return Some(CommandKeys { ranges: Vec::new(), may_push: false }),
        b"del" => (-1, 1),
        b"mset" => (-1, 2),
        b"blpop" => (-2, 1),
        b"rename" => (2, 1),
        b"get" | b"set" | b"incr" | b"pexpire" | b"hset" => (1, 1),
        _ => return None,
    };
    Some(CommandKeys { ranges: vec![KeyRange { first: 1, last, step }], may_push: name == b"rename" })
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
    "local keys = {KEYS[1], KEYS[2]} for _, k in ipairs(keys) do redis.call('incr', k) end return keys",
    "local k = {wait = KEYS[1], limit = 5} k.done = KEYS[2] redis.call('rename', k.wait, k.done)",
    "local t = {} for i = 2, #KEYS do table.insert(t, KEYS[i]) t[#t + 1] = KEYS[1] end redis.call('del', unpack(t))",
    "local t = {unpack(KEYS)} if type(t) == 'table' then redis.call('del', t[1], t[#t]) end",
    "local function bump(key, ms) redis.call('incr', key) redis.call('pexpire', key, ms) end bump(KEYS[1], ARGV[1])",
    "local function a(k) return redis.call('get', k) end local function b(t) return a(t[1]) end return b(KEYS)",
    "local function pick(n) if n > 1 then return KEYS[2] end return KEYS[1] end redis.call('del', pick(1), pick(2))",
    "local function walk(t, i) if t[i] then redis.call('del', t[i]) walk(t, i + 1) end end walk(KEYS, 1)",
    "local key if ARGV[1] then key = KEYS[1] else key = KEYS[2] end local verb = 'get' redis.call(verb, key)",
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
    "for _, k in ipairs(KEYS) do k = 'x' redis.call('get', k) end",
    "local function ipairs(t) t[1] = 'x' end ipairs(KEYS)",
    "local k = KEYS[1] redis.call('get', k) local function f() k = 'x' end",
    "local k = KEYS[1] function k() end redis.call('get', k)",
    "local k = KEYS[1] local function f(k) redis.call('get', k) end f('x')",
    "local k = KEYS[1] for k = 1, 2 do redis.call('get', k) end",
    "local k = KEYS[1] repeat local k = 'x' until redis.call('get', k)",
    "local k = 'x' if a then local k = KEYS[1] else redis.call('get', k) end",
    "local arg = KEYS local function f(...) redis.call('get', arg[1]) end",
    "local self, t = KEYS, {} function t:f() redis.call('get', self[1]) end",
    "local t = setmetatable({}, {__pow = function(k) k[1] = 'x' end}) local _ = -KEYS ^ t redis.call('get', KEYS[1])",
    "local KEYS = ARGV redis.call('get', KEYS[1])",
    "local function f() return KEYS end f()[1] = 'x'",
    "pcall(redis.call, 'get', 'x')",
    "redis['call']('get', 'x')",
    "redis:call('get')",
    "for _, f in pairs(redis) do end",
    "_G.redis.call('get', 'x')",
    "loadstring(ARGV[1])()",
    "local t = {KEYS[1], 'x'} redis.call('del', unpack(t))",
    "local t = {KEYS[1]} local u = t u[2] = 'x' redis.call('get', t[2])",
    "local t = {a = KEYS[1]} t[ARGV[1]] = 'x' redis.call('get', t.a)",
    "local t = {a = 'x', KEYS[1]} redis.call('get', t[ARGV[1]])",
    "local t = {a = 'x', KEYS[1]} for _, k in pairs(t) do redis.call('get', k) end",
    "local t = {KEYS[1]} for i = 1, 2 do redis.call('get', t[1]) table.insert(t, 1, 'x') end",
    "local t = {KEYS[1]} table.insert(t, unpack(ARGV)) redis.call('get', t[1])",
    "local t = {KEYS[1]} table.insert(t, 'x', unpack({})) redis.call('get', t[2])",
    "local t = {KEYS[1]} rawset(t, 1, 'x') redis.call('get', t[1])",
    "local t, u = {KEYS[1]}, {} u.t = t u.t[1] = 'x' redis.call('get', t[1])",
    "local t, u = {KEYS[1]}, {} local v = t if a then v = u end v[1] = 'x' redis.call('get', t[1])",
    "local t = {KEYS[1]} local function f() return 1, t end local _, u = f() u[1] = 'x' redis.call('get', t[1])",
    "local t = {KEYS[1]} local function f() return t end select(2, pcall(f))[1] = 'x' redis.call('get', t[1])",
    "local t = {KEYS[1]} local function f(...) (...)[1] = 'x' end f(t) redis.call('get', t[1])",
    "local function f(k) redis.call('get', k) end f(KEYS[1]) f('x')",
    "local function f(k) redis.call('get', k) end f(KEYS[1]) pcall(f, 'x')",
    "local function f(a, k) redis.call('get', k) end f(unpack(ARGV))",
    "local function f(k) redis.call('get', k) end local t = {f} t[1]('x')",
    "local function f(k) redis.call('get', k) end for _ in f, 'x' do end",
    "local function f(k) redis.call('get', k) end local function g(h) h('x') end g(f)",
    "local function f() return KEYS[1], 'x' end redis.call('del', f())",
    "local f = function() return KEYS[1] end f = function() return 'x' end redis.call('get', f())",
    "local function f() return redis.call end f()('get', 'x')",
    "local t = {redis.call} t[1]('get', 'x')",
    "local verb = 'time' verb = 'get' redis.call(verb, 'x')",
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
        // Some only change or give away the table of keys, which matters once it is used.
        let source = format!("do {source}\nend redis.call('get', KEYS[1])");
        assert!(!script_keeps_to_keys(source.as_bytes(), &commands), "{source}");
    }
}

#[test]
fn a_script_may_push_only_through_a_command_that_does() {
    let proof = |source: &str| examine_script(source.as_bytes(), &commands);
    assert_eq!(proof("redis.call('del', KEYS[1])"), Proof::KeepsToKeysAndNeverPushes);
    assert_eq!(proof("local function f(a) redis.call('rename', a, a) end f(KEYS[1])"), Proof::KeepsToKeys);
}

#[test]
fn functions_are_judged_one_by_one() {
    let library = b"\r\nlocal function a(keys) return redis.call('get', keys[1]) end\n\r\
        local b = function\n(keys, args) return redis.call('get', args[1]) end\n\
        local c, d = function(k) end, function(k) k[1] = 1 redis.call('get', k[1]) end";
    let keeps_to_keys: Vec<_> =
        (1..=5).map(|line| Library::new(library, &commands).proof_for(line) != Proof::Nothing).collect();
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

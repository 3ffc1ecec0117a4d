//! Random requests over few keys, on every route. Their replies do not depend on the number of shards.

use super::trial::Hazards;
use crate::resp::write_command;

const KEYS: usize = 5;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Worker,
    /// A worker that also blocks, and may be left waiting at the end.
    Blocker,
    /// A worker that is disconnected at some point.
    Leaver,
    /// It only increments and publishes.
    Counter,
    /// It hears everything, and sends nothing.
    Listener,
    /// It subscribes and unsubscribes.
    Subscriber,
    /// It blocks in this command at the start.
    Waiter(&'static str),
}

impl Role {
    /// What it sends before the others begin.
    pub fn opening(self) -> String {
        match self {
            Self::Listener => "PSUBSCRIBE *\r\n".into(),
            Self::Waiter(command) => format!("{command}\r\n"),
            _ => String::new(),
        }
    }
}

/// `%s`, `%l`, `%h`, `%e` and `%z` stand for a key of the string, list, hash, set and sorted-set families,
/// `%k` for any key, `%n` for a small number and `%t` for a TTL.
#[rustfmt::skip]
const TEMPLATES: &[&str] = &[
    "SET %s %n", "SET %s %n PX %t", "PSETEX %s %t %n", "GET %s", "GETEX %s PX %t", "GETEX %s PERSIST", "GETSET %s %n",
    "INCR %s", "APPEND %s %n", "SETBIT %s %n 1", "PEXPIRE %k %t", "PTTL %k", "MGET %s %s %s", "MSET %s %n %s %n %s %n",
    "MSETNX %s %n %s %n", "DEL %k %k", "EXISTS %k %k %k", "RENAME %s %s", "RENAME %k %k", "COPY %k %k REPLACE",
    "MOVE %k 1", "BITOP XOR %s %s %s", "PING", "NOSUCH", "SELECT 0", "SELECT 0", "SELECT 1",
    "RPUSH %l %n %n", "LPOP %l", "LRANGE %l 0 -1", "LMOVE %l %l LEFT RIGHT", "LMPOP 2 %l %l RIGHT",
    "HSET %h %n %n", "HINCRBY %h %n 1", "HGETALL %h", "HDEL %h %n",
    "SADD %e %n %n", "SMOVE %e %e %n", "SUNIONSTORE %e %e %e", "SINTERCARD 2 %e %e", "SORT %e STORE %l",
    "ZADD %z %n %n", "ZUNIONSTORE %z 2 %z %z", "ZPOPMIN %z", "ZRANGE %z 0 -1 WITHSCORES",
    "EVAL return{redis.call('incr',KEYS[1]),redis.call('get',KEYS[2])} 2 %s %s",
    "EVAL return(redis.call('incr',ARGV[1])) 0 %s",
    "PUBLISH news %n", "PUBLISH news %n", "EVAL return(redis.call('publish','news',redis.call('incr',KEYS[1]))) 1 %s",
];

/// These come seldom, or they would drown the rest.
const RARE: &[&str] = &["FLUSHDB", "SWAPDB 0 1", "WATCH %k %k", "WATCH %s", "UNWATCH"];

fn request(rng: &mut fastrand::Rng, template: &str) -> Vec<u8> {
    let fill = |word: &str| match word {
        "%n" => rng.u8(..10).to_string(),
        "%t" => rng.u32(1..60).to_string(),
        "%k" => format!("{}{}", rng.choice(['s', 'l', 'h', 'e', 'z']).unwrap(), rng.usize(..KEYS)),
        _ => word.strip_prefix('%').map_or(word.to_owned(), |family| format!("{family}{}", rng.usize(..KEYS))),
    };
    let mut bytes = Vec::new();
    write_command(&mut bytes, template.split(' ').map(fill).collect::<Vec<_>>().iter());
    bytes
}

/// About `count` requests for a client in this role.
pub fn requests(rng: &mut fastrand::Rng, count: usize, role: Role, hazards: Hazards) -> Vec<Vec<u8>> {
    // A late piece runs at its request's instant, but cannot bring back what its shard has removed since.
    let is_exact =
        |template: &&str| !(hazards.stalls && ["MGET", "DEL", "EXISTS"].iter().any(|name| template.starts_with(name)));
    let mut templates = Vec::new();
    while templates.len() < count {
        match (role, rng.u32(..40)) {
            (Role::Listener | Role::Waiter(_), _) => break,
            (Role::Subscriber, _) => templates.extend(rng.choice(["SUBSCRIBE news", "UNSUBSCRIBE news"])),
            (Role::Counter, _) => templates.extend(rng.choice(["INCR %s", "PUBLISH news %n"])),
            (_, 0) => templates.extend(rng.choice(RARE)),
            (Role::Blocker, 1..4) => templates.extend(rng.choice(["BLPOP %l 0", "BZPOPMAX %z 0"])),
            (_, 4..8) => {
                templates.push("MULTI");
                // This keeps it from being split.
                templates.extend(hazards.stalls.then_some("PING"));
                (0..rng.usize(..5)).for_each(|_| templates.extend(rng.choice(TEMPLATES)));
                templates.push("EXEC");
            }
            _ => templates.extend(rng.choice(TEMPLATES).copied().filter(is_exact)),
        }
    }
    templates.into_iter().map(|template| request(rng, template)).collect()
}

/// Inline requests whose replies show all that the workload can have stored.
pub fn inspection() -> String {
    let keys = "slhez".chars().flat_map(|family| (0..KEYS).map(move |number| format!("{family}{number}")));
    let reads = ["GET %", "LRANGE % 0 -1", "HGETALL %", "SMEMBERS %", "ZRANGE % 0 -1 WITHSCORES", "PEXPIRETIME %"];
    let all: String = keys.flat_map(|key| reads.map(|read| read.replace('%', &key) + "\r\n")).collect();
    format!("{all}SELECT 1\r\n{all}")
}

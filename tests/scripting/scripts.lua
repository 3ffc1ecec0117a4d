-- One script a line. test_scripting.py runs each on Mayfly and on Valkey, and expects the same reply.
return a
a=1
redis.call=1
rawset(_G,'a',1)
setmetatable(_G,{})
getmetatable('').__index=1
table.insert(redis,1)
KEYS[1]='x' return KEYS
KEYS=1
return getfenv
return load
return loadstring('return 1')()
return {loadstring('\27Lua')}
return unpack({1},-2^31,2^31-1)
error('x')
error('FOO x',0)
error()
error(5)
error({})
error({err='FOO x'})
error({err='x'})
error({err=1})
error(true)
return (
return redis.call()
return redis.pcall()
return redis.call('nope')
return redis.pcall('nope')
return redis.pcall('get')
return redis.pcall('client','nope')
return redis.pcall('get',{})
return redis.pcall('multi')
redis.call('set','k','v') return redis.call('incr','k')
local a,b=pcall(redis.call,'incr','k') return {type(b),b}
local a,b=pcall(error,{err='x'}) return {type(b),b}
local a,b=xpcall(function() redis.call('incr','k') end,function(e) return e end) return {type(b),b.err}
local t={} for k,v in pairs(redis.pcall('incr','k')) do t[#t+1]=k..tostring(v) end return t
local t={} for k,v in pairs(redis.error_reply('x')) do t[#t+1]=k..tostring(v) end return t
return redis.error_reply('x')
return redis.error_reply('-x y')
return redis.error_reply('-x')
return redis.error_reply('')
return redis.error_reply('x y\r\nz\r\n')
return redis.error_reply()
return redis.error_reply(1)
return redis.status_reply()
return {err='x'}
return {err=''}
return {err='-x y\nz'}
return {ok='a\r\nb'}
return {ok=1}
return {1,{err='x y'},{ok='z'},nil,3}
return {1e30,-1e30,0/0,-1.5,true,false,type,cjson.null}
return {{double=1.5},{double=1/0},{double=0/0},{double=3},{big_number='12'},{map={a=1}},{set={a=1}},{verbatim_string={format='txt',string='a'}},{verbatim_string={format='m',string='a'}}}
redis.setresp(3) return {true,false}
redis.setresp(3) return type(redis.call('get','none'))
redis.setresp(4)
redis.setresp()
redis.sha1hex()
return redis.sha1hex({})
redis.log()
redis.log('a','b')
redis.log(9,'b')
redis.set_repl()
redis.set_repl(9)
return redis.acl_check_cmd()
return redis.acl_check_cmd('get')
return redis.acl_check_cmd('zz')
return redis.breakpoint()
return redis.debug('a')
local t={} for i,n in ipairs{0.1,1e15,1e17,1e18,5e18,1e19,1e21,1e30,1e-5,1e-7,123456.789,1/0,-0.0,1/3} do t[i]=redis.call('echo',n) end return t
return cjson.encode({1e15,1e14,123456789012345678,0.1,1/3,1e-7,2^53,100000000000000+1,'/\127\1\200"'})
return cjson.encode({{},{[1]=1,[3]=3},{[1.5]=1},{[0]=1}})
return cjson.encode({[100]=1})
return cjson.encode({[true]=1})
return cjson.encode(type)
return cjson.encode(0/0)
return cjson.encode()
local a={} a[1]=a return cjson.encode(a)
return cjson.decode()
return cjson.decode({})
return cjson.decode('')
return cjson.decode('{a')
return cjson.decode('{"a" 1}')
return cjson.decode('{"a":1 1}')
return cjson.decode('[1 2]')
return cjson.decode('[1,]')
return cjson.decode('1 x')
return cjson.decode('"a')
return cjson.decode('"a\\q"')
return cjson.decode('"a\\ud800"')
return cjson.decode('-')
return cjson.decode('a\0b')
return cjson.decode('[0x10,01,+1,1.,1e]')
return tostring(cjson.decode('[0x10,01,+1,1.,nan,Infinity,-inf]')[7])
return cjson.decode(string.rep('[',2000))
return {cjson.encode_sparse_array()}
return {cjson.encode_max_depth(),cjson.decode_max_depth(),cjson.encode_number_precision(),cjson.encode_keep_buffer(),cjson.encode_invalid_numbers(),cjson.decode_invalid_numbers()}
return cjson.encode_number_precision(99)
return cjson.encode_invalid_numbers('x')
return cjson.encode_max_depth(1,2)
return tostring(cjson.null)
return cmsgpack.pack()
return cmsgpack.pack(1.5,1/0,2^63,-2^63,type,{},{1,nil,3})
return cmsgpack.unpack('\217')
return cmsgpack.unpack('\193')
return cmsgpack.unpack('\196\1a')
return cmsgpack.unpack_one('\1',5)
return cmsgpack.unpack_one('\1',-1)
return {cmsgpack.unpack_limit('\1\2',0)}
return {cmsgpack.unpack_limit('\1\2',0,1)}
return cmsgpack.unpack(string.rep('\145',9000))
return cmsgpack.unpack('\129\192\1')
return struct.pack('>I2<i3bsc2c0!4xidf',1,-2,3,'ab','cde','fg',4,1.5,1.5)
return struct.pack('z')
return struct.pack('i99',1)
return struct.pack('!3',1)
return struct.pack('c5','a')
return struct.pack('i')
return struct.unpack('i','a')
return struct.unpack('s','a')
return struct.unpack('c0','a')
return struct.unpack('b','a',0)
return {struct.unpack('bc0','\2abc')}
return struct.size('s')
return struct.size('c0')
return {struct.size('!bdlTh'),struct.size('!4bd')}
return bit.band()
return bit.band('x')
return {bit.tobit(2^40+1.5),bit.tobit(2.5),bit.tohex(255,-3),bit.tohex(-1,0),bit.rol(1,33),bit.arshift(-8,1),bit.bswap(1)}
math.randomseed(10) return {tostring(math.random()),math.random(100),math.random(5,10)}
return math.random(0)
return math.random(1,2,3)
local function f() return 1+f() end return f()
return collectgarbage('count')>0
return {unpack({[2^31-1]=1},2^31-1,2^31-1)}
return {rawget(_G,'KEYS')~=nil,next(bit)~=nil,rawget(redis,'LOG_WARNING'),('x'):rep(2)}
local pieces,i={'return ','1+','2'},0 return load(function() i=i+1 return pieces[i] end)()
return {select(2,loadstring('(','name'))}
return {select(2,pcall(string.rep))}
return {pcall(function(...) return ... end,1,2,3)}
local co=coroutine.wrap(function(k) coroutine.yield(redis.call('get',k)) return 2 end) return {co('k'),co()}
local j=cjson.new() j.encode_number_precision(3) return {j.encode(1/3),cjson.encode(1/3)}
local j=cjson.new() j.encode_sparse_array(true) j.encode_invalid_numbers('null') return j.encode({[100]=1/0})
local j=cjson.new() j.decode_invalid_numbers(false) return j.decode('01')
return cjson.decode('"\\ud83d\\ude00\\u00e9\\u0000\\/\\b"')
redis.call('hset','h','f','v') redis.setresp(3) return {redis.call('hgetall','h').map.f,redis.call('hgetall','h')}
redis.call('sadd','s','m') redis.setresp(3) return {redis.call('smembers','s').set.m,redis.call('smembers','s')}
redis.call('zadd','z',1.5,'m') redis.setresp(3) return {redis.call('zscore','z','m').double*2,redis.call('zscore','z','m')}
redis.setresp(3) return redis.call('info','cluster').verbatim_string.format
return {redis.call('blpop','none',0),redis.call('mget','none','k'),redis.call('ping')}
return redis.pcall('eval','return 1',0)
return redis.pcall('subscribe','c')

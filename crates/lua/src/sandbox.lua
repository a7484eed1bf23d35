-- Sets up the sandbox. `private` holds the Rust functions that scripts cannot see.
local private = ...
local globals = _G
local error, rawget, type = error, rawget, type
local caught = private.caught

-- Every function that catches an error passes it to `caught`, which rethrows fatal ones.

local raw_pcall, raw_xpcall, raw_resume = pcall, xpcall, coroutine.resume

local function settle(succeeded, ...)
  if succeeded then return true, ... end
  return false, caught((...))
end

-- In Redis 7.0, `pcall` returns the text of an error table. The other functions return the table.
local function settle_as_text(succeeded, ...)
  if succeeded then return true, ... end
  local raised = caught((...))
  local text = type(raised) == "table" and rawget(raised, "err")
  return false, type(text) == "string" and text or raised
end

local function raise_again(succeeded, ...)
  if succeeded then return ... end
  error(caught((...)), 0)
end

function pcall(body, ...)
  return settle_as_text(raw_pcall(body, ...))
end

-- The handler of an error from the hook runs with the hook disabled, so call `caught` first.
function xpcall(body, handler)
  return settle(raw_xpcall(body, function(raised) return handler(caught(raised)) end))
end

function coroutine.resume(thread, ...)
  if type(thread) ~= "thread" then error("bad argument #1 to 'resume' (coroutine expected)", 2) end
  return settle(raw_resume(thread, ...))
end

function coroutine.wrap(body)
  if type(body) ~= "function" then error("bad argument #1 to 'wrap' (Lua function expected)", 2) end
  local thread = coroutine.create(body)
  return function(...) return raise_again(raw_resume(thread, ...)) end
end

-- These functions return many values or keep state between calls, which is cheaper in Lua.

local raw_unpack, check_unpack, next_match = unpack, private.unpack, private.next_match

function unpack(list, first, last)
  return raw_unpack(list, check_unpack(list, first, last))
end

function string.gmatch(text, pattern)
  local position = 0
  local function advance(next_position, ...)
    if not next_position then return end
    position = next_position
    return ...
  end
  return function() return advance(next_match(text, pattern, position)) end
end
string.gfind = string.gmatch

-- Scripts see shared tables only through empty, read-only proxy tables.

local function read_only(shared)
  local metatable = {
    __index = shared, __newindex = private.refuse_write, __metatable = false, __readonly = true,
  }
  return setmetatable({}, metatable), metatable
end

-- Reading a missing field of a strict table is an error.
local function strict(fields)
  return setmetatable(fields, { __index = private.refuse_read })
end

local visible = {}
for name in string.gmatch([[
  _VERSION assert collectgarbage error gcinfo getmetatable ipairs load loadstring next pairs pcall
  rawequal rawget rawset select setmetatable tonumber tostring type unpack xpcall
]], "%S+") do
  visible[name] = globals[name]
end
for name in string.gmatch([[
  bit cjson cmsgpack coroutine math os redis string struct table
]], "%S+") do
  visible[name] = read_only(globals[name])
end
local environment, environment_metatable = read_only(strict(visible))
visible._G = environment
string.dump = nil
getmetatable("").__metatable = read_only({ __index = visible.string })

local function note_line(raised)
  private.note_line()
  return raised
end

local function enter(script, keys, args)
  visible.KEYS, visible.ARGV = keys, args
  local succeeded, result = raw_xpcall(script, note_line)
  visible.KEYS, visible.ARGV = false, false
  return succeeded, result
end

-- A function library sees one set of globals while it loads, and another while its functions run.

local function copy(original)
  local fields = {}
  for name, value in pairs(original) do fields[name] = value end
  return fields
end

local loading_redis = { register_function = private.register_function }
for name in string.gmatch([[
  log LOG_DEBUG LOG_VERBOSE LOG_NOTICE LOG_WARNING REDIS_VERSION REDIS_VERSION_NUM
]], "%S+") do
  loading_redis[name] = redis[name]
end
local loading_globals = strict({ redis = (read_only(strict(loading_redis))) })

local function_redis = copy(redis)
function_redis.breakpoint, function_redis.debug, function_redis.replicate_commands = nil, nil, nil
local function_globals = strict(copy(visible))
function_globals.redis = read_only(function_redis)

local function note_function_line(raised)
  private.note_function_line()
  return raised
end

-- Only a fatal error can skip the step that restores the globals, and the state is then discarded.
local function run_with(other_globals, body)
  environment_metatable.__index = other_globals
  local succeeded, result = raw_xpcall(body, note_function_line)
  environment_metatable.__index = visible
  return succeeded, result
end

local function enter_function(callback, keys, args)
  return run_with(function_globals, function() return callback(keys, args) end)
end

local function enter_library(source)
  return run_with(loading_globals, source)
end

return enter, enter_function, enter_library, environment

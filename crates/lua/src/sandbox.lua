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
  return setmetatable({}, {
    __index = shared, __newindex = private.refuse_write, __metatable = false, __readonly = true,
  })
end

local visible = {}
for name in string.gmatch([[
  _VERSION assert collectgarbage error gcinfo getmetatable ipairs load loadstring next pairs pcall
  rawequal rawget rawset select setmetatable tonumber tostring type unpack xpcall
]], "%S+") do
  visible[name] = globals[name]
end
for name in string.gmatch("bit cjson cmsgpack coroutine math redis string struct table", "%S+") do
  visible[name] = read_only(globals[name])
end
visible._G = read_only(setmetatable(visible, { __index = private.refuse_read }))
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

return enter, visible._G

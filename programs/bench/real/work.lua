-- Calls, tables, strings, floating point and garbage, in about equal parts.
local function fibonacci(n) return n < 2 and n or fibonacci(n - 1) + fibonacci(n - 2) end
local function tree(depth) return depth == 0 and {} or { tree(depth - 1), tree(depth - 1) } end
local function size(node) return node[1] and 1 + size(node[1]) + size(node[2]) or 1 end

local words, state = {}, 1
for i = 1, 20000 do
  state = (state * 1103515245 + 12345) % 2147483648
  words[i] = string.format("%x", state)
end
table.sort(words)

local nodes, sum = 0, 0.0
for _ = 1, 10 do nodes = nodes + size(tree(12)) end
for i = 1, 300000 do sum = sum + math.sqrt(i) / i end
print(fibonacci(26), nodes, sum, select(2, table.concat(words, " "):gsub("%d+", "")))

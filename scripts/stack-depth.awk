# SPDX-License-Identifier: GPL-2.0
# Reads `objdump -dr --no-show-raw-insn` of the module, prints its deepest chain of calls, and fails
# if that needs more than `limit` bytes of stack. Calls through pointers and recursion are not followed,
# nor is a panic, which ends the task however much stack is left.

function hex(text,    value, at) {
  for (at = 1; at <= length(text); at++) value = 16 * value + index("0123456789abcdef", substr(text, at, 1)) - 1
  return value
}

function depth(name,    callees, count, at, below) {
  if (!(name in frame) || name ~ /^_ZN4core9panicking/) return 0
  if (name in total) return total[name]
  total[name] = 0
  count = split(calls[name], callees, " ")
  for (at = 1; at <= count; at++)
    if (callees[at] != name && depth(callees[at]) > below) {
      below = total[callees[at]]
      deepest[name] = callees[at]
    }
  return total[name] = frame[name] + below
}

/^[0-9a-f]+ <.*>:$/ { current = substr($2, 2, length($2) - 3); frame[current] = 8 }
$2 == "push" { frame[current] += 8 }
$2 == "sub" && $3 ~ /^\$0x[0-9a-f]+,%rsp$/ { frame[current] += hex(substr($3, 4, length($3) - 8)) }
($2 == "call" || $2 == "jmp") && $4 ~ /^<[^+]*>$/ { calls[current] = calls[current] " " substr($4, 2, length($4) - 2) }
$2 == "R_X86_64_PLT32" { sub(/-0x4$/, "", $3); calls[current] = calls[current] " " $3 }

END {
  for (name in frame) if (depth(name) > worst) { worst = total[name]; top = name }
  for (name = top; name != "" && !seen[name]++; name = deepest[name]) if (worst > limit) print frame[name], name
  printf "the module's deepest chain of calls takes %d bytes of stack; the limit is %d\n", worst, limit
  exit !(worst > 0 && worst <= limit)
}

-- For wrk: requests each path of a file in turn, and ends with one line of JSON. Given a method and a body, it puts
-- a new number in place of each NUMBER.

local paths, requests, count, method, body = {}, {}, 0, nil, nil

function init(args)
  method, body = args[2], args[3]
  for path in io.lines(args[1]) do
    paths[#paths + 1] = path
    requests[#paths] = wrk.format("GET", path)
  end
end

function request()
  count = count + 1
  local at = count % #paths + 1
  return method and wrk.format(method, (paths[at]:gsub("NUMBER", count)), nil, (body:gsub("NUMBER", count))) or requests[at]
end

function done(summary, latency)
  local errors = summary.errors
  io.write(string.format('{"count": %d, "rate": %f, "p50": %d, "p99": %d, "errors": %d}\n',
    summary.requests, summary.requests / summary.duration * 1e6, latency:percentile(50), latency:percentile(99),
    errors.connect + errors.read + errors.write + errors.status + errors.timeout))
end

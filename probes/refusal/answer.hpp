#pragma once

#include "diagnosis/answer.hpp"
#include "probes/mcp/report.hpp"

namespace mcpcanary {

Answer read_answer(const mcp::Report& report);

}  // namespace mcpcanary

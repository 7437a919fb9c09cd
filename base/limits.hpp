#pragma once

#include <cstddef>

// Bounds on outside input. docs/configuration.md lists them.
namespace mcpcanary::limits {

inline constexpr std::size_t kibibyte = 1024;
inline constexpr std::size_t mebibyte = 1024 * kibibyte;

inline constexpr std::size_t reply_bytes = 8 * mebibyte;
/// Of all the replies that are being received at one moment.
inline constexpr std::size_t bytes_in_flight = 64 * mebibyte;
inline constexpr std::size_t issuer_reply_bytes = mebibyte;
inline constexpr std::size_t token_bytes = 64 * kibibyte;
inline constexpr std::size_t token_file_bytes = 1024 * mebibyte;
inline constexpr std::size_t config_bytes = 32 * mebibyte;
inline constexpr std::size_t included_files = 1000;
inline constexpr std::size_t metric_labels = 10;
inline constexpr std::size_t public_targets = 200;
inline constexpr std::size_t runbook_url_bytes = 500;
inline constexpr std::size_t json_values = 500'000;
inline constexpr std::size_t quoted_bytes = 300;
inline constexpr std::size_t keys_per_set = 200;
inline constexpr std::size_t tools = 20'000;
inline constexpr std::size_t cookies = 50;
inline constexpr std::size_t cookie_bytes = 8 * kibibyte;
inline constexpr std::size_t shortest_admin_token = 24;
inline constexpr std::size_t comment_bytes = 1000;
inline constexpr std::size_t request_id_bytes = 100;
inline constexpr std::size_t reload_reply_bytes = 16 * kibibyte;
inline constexpr std::size_t silences = 1000;
inline constexpr std::size_t recipients = 50;
inline constexpr std::size_t route_labels = 5;
inline constexpr std::size_t query_bytes = 16 * kibibyte;
inline constexpr std::size_t label_bytes = 500;
inline constexpr std::size_t matched_labels = 10;
/// Of a tool's outputSchema with its references written out, and of those times the values of a result.
inline constexpr std::size_t schema_parts = 2000;
inline constexpr std::size_t schema_work = 250'000;
/// Of a contract's file, and of the lists that are compared with it.
inline constexpr std::size_t contract_bytes = 32 * mebibyte;
/// Of the definitions that all targets together keep only to say how a tool has changed.
inline constexpr std::size_t definition_bytes = 8 * mebibyte;
inline constexpr std::size_t schema_choices = 2000;
inline constexpr std::size_t schema_depth = 500;
inline constexpr std::size_t comparison_steps = 5'000'000;
inline constexpr std::size_t checks = 50;
inline constexpr std::size_t check_steps = 50;
inline constexpr std::size_t expectations = 50;
inline constexpr std::size_t pattern_bytes = 1000;
inline constexpr std::size_t saved_value_bytes = 64 * kibibyte;
inline constexpr int sign_in_redirects = 10;
inline constexpr int nesting = 64;
inline constexpr int tool_pages = 100;

/// Of the page for customers, given how many files the process may open. A crowd must leave the probes their sockets.
inline constexpr std::size_t public_connections(std::size_t files) { return files < 4096 ? files / 8 : 512; }

}  // namespace mcpcanary::limits

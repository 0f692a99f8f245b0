#define CATCH_CONFIG_MAIN
#include "cases.h"
#include <catch2/catch.hpp>

TEST_CASE("alone") { CHECK(1 + 1 == 2); }
TEST_CASE("mailbox, [relaxed]*", "[threads]") { CHECK(stale_if_relaxed() == 0); }
TEST_CASE("mailbox", "[threads]") { CHECK(stale_if_ordered() == 0); }
TEST_CASE("hidden", "[.]") { FAIL(); }

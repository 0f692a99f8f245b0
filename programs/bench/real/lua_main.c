// Runs the Lua script that its argument names.
#include "lauxlib.h"
#include "lualib.h"
#include <stdio.h>

int main(int argc, char **argv)
{
    lua_State *lua = luaL_newstate();
    luaL_openlibs(lua);
    if (argc == 2 && luaL_dofile(lua, argv[1]) == LUA_OK) return 0;
    fprintf(stderr, "%s\n", argc == 2 ? lua_tostring(lua, -1) : "usage: lua SCRIPT");
    return 1;
}

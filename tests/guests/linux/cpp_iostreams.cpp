// Formatting and parsing with streams, on several threads that share the global locale.
#include <iomanip>
#include <iostream>
#include <map>
#include <sstream>
#include <string>
#include <thread>
#include <vector>

int main()
{
    std::vector<std::string> lines(3);
    std::vector<std::thread> threads;
    for (int i = 0; i < 3; i++)
        threads.emplace_back([i, &line = lines[i]] {
            std::ostringstream out;
            out << "row" << 3 - i << ' ' << std::hex << 255 * (i + 1) << ' ' << std::setprecision(4) << 22.0 / (7 + i);
            line = out.str();
        });
    for (auto &thread : threads) thread.join();

    std::map<std::string, double> products;
    for (const auto &line : lines) {
        std::cout << line << '\n';
        std::string name;
        int whole;
        double fraction;
        if (!(std::istringstream(line) >> name >> std::hex >> whole >> fraction)) return 1;
        products[name] = whole * fraction;
    }
    for (const auto &[name, product] : products)
        std::cout << name << std::setfill('.') << std::setw(12) << std::fixed << std::setprecision(2) << product << std::endl;
}

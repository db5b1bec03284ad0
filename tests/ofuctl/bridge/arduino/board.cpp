// Just enough of an Arduino to run a sketch: Serial is standard input and output, and pin A0
// follows the PWM pin with a lag. millis() starts just short of wrapping round.
#include <chrono>
#include <math.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { A0 = 14, OUTPUT = 1, DEC = 10, HEX = 16 };

static double seconds() {
  using namespace std::chrono;
  static const auto start = steady_clock::now();
  return duration<double>(steady_clock::now() - start).count();
}

static double level, duty, updated;

static void advance() {
  double now = seconds();
  level += (duty - level) * (1 - exp((updated - now) / 0.2));
  updated = now;
}

unsigned long millis() { return (unsigned long)(seconds() * 1000) - 200; }
void pinMode(int, int) {}
int analogRead(int) { return advance(), (int)(level * 1023 + 0.5); }
void analogWrite(int, int value) { advance(), duty = value / 255.0; }

struct Print {
  virtual size_t write(uint8_t c) = 0;
  void print(const char *text) { while (*text) write(*text++); }
  void print(char c) { write(c); }
  void print(long value) { format("%ld", value); }
  void print(double value, int digits) { format("%.*f", digits, value); }
  void println(uint8_t value, int base) { format(base == HEX ? "%X\r\n" : "%d\r\n", value); }

  template <class... Values> void format(const char *form, Values... values) {
    char text[64];
    snprintf(text, sizeof text, form, values...);
    print(text);
  }
};

struct : Print {
  void begin(long) {}
  size_t write(uint8_t c) override { return ::write(1, &c, 1); }
  int available() {
    pollfd input = {0, POLLIN, 0};
    return poll(&input, 1, 2);
  }
  int read() {
    uint8_t c;
    if (::read(0, &c, 1) != 1) exit(0);
    return c;
  }
} Serial;

#include "ofuctl_rig.ino"

int main() {
  setup();
  for (;;) loop();
}

# A comment, with an accent: señal
int8 LOW = -1  # not part of the value
string MOTTO=one # part of the value
Header header
byte small
uint16[2] pair
char[3] code
uint8[] blob
int64 big
bool[] flags
string[] names
duration wait
Part[] parts
geometry_msgs/Point where

latestStamp("e6dc8cde-121-2");
